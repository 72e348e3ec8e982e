// Package problem holds the errors that callers see, as RFC 9457 documents.
package problem

import (
	"errors"
	"fmt"
	"net/http"
)

// Code is a stable name for a kind of problem.
type Code string

// Callers' programs match on these, so none may change.
const (
	KeyMissing            Code = "idempotency_key_missing"
	KeyInvalid            Code = "idempotency_key_invalid"
	InvalidJSON           Code = "invalid_json"
	InvalidRequest        Code = "invalid_request"
	Unauthorized          Code = "unauthorized"
	Forbidden             Code = "forbidden"
	NotFound              Code = "not_found"
	MethodNotAllowed      Code = "method_not_allowed"
	BodyTooLarge          Code = "body_too_large"
	UnsupportedEncoding   Code = "unsupported_encoding"
	PayloadMismatch       Code = "idempotency_payload_mismatch"
	EndpointMismatch      Code = "idempotency_endpoint_mismatch"
	AccountClosed         Code = "account_closed"
	MarketClosed          Code = "market_closed"
	InstrumentNotTradable Code = "instrument_not_tradable"
	InvalidTransition     Code = "invalid_transition"
	DuplicateClientOrder  Code = "duplicate_client_order_id"
	DecidedByOffice       Code = "decided_by_office"
	CursorExpired         Code = "cursor_expired"
	Internal              Code = "internal"
	Unavailable           Code = "unavailable"
)

func (c Code) status() int {
	switch c {
	case KeyMissing, KeyInvalid, InvalidJSON, InvalidRequest:
		return http.StatusBadRequest
	case Unauthorized:
		return http.StatusUnauthorized
	case Forbidden:
		return http.StatusForbidden
	case NotFound:
		return http.StatusNotFound
	case MethodNotAllowed:
		return http.StatusMethodNotAllowed
	case CursorExpired:
		return http.StatusGone
	case BodyTooLarge:
		return http.StatusRequestEntityTooLarge
	case UnsupportedEncoding:
		return http.StatusUnsupportedMediaType
	case PayloadMismatch, EndpointMismatch, AccountClosed, MarketClosed, InstrumentNotTradable, InvalidTransition, DuplicateClientOrder, DecidedByOffice:
		return http.StatusUnprocessableEntity
	case Unavailable:
		return http.StatusServiceUnavailable
	default:
		return http.StatusInternalServerError
	}
}

// Problem is an error whose text is meant for the caller.
type Problem struct {
	Title         string  `json:"title"`
	Status        int     `json:"status"`
	Code          Code    `json:"code"`
	Detail        string  `json:"detail"`
	Resource      string  `json:"resource,omitzero"`       // the object that holds the key, or the client_order_id
	CurrentStatus string  `json:"current_status,omitzero"` // of an object that cannot take another
	Errors        []Field `json:"errors,omitzero"`
}

// Field says what is wrong with one field or parameter.
type Field struct {
	Field  string `json:"field"`
	Detail string `json:"detail"`
}

// New makes a problem.
func New(code Code, format string, args ...any) *Problem {
	status := code.status()
	return &Problem{Title: http.StatusText(status), Status: status, Code: code, Detail: fmt.Sprintf(format, args...)}
}

// Invalid makes an invalid_request problem of the bad fields, or nil of none.
func Invalid(bad ...Field) error {
	if len(bad) == 0 {
		return nil
	}
	p := New(InvalidRequest, "%s: %s", bad[0].Field, bad[0].Detail)
	if len(bad) > 1 {
		p.Detail += fmt.Sprintf(" (and %d more in errors)", len(bad)-1)
	}
	p.Errors = bad
	return p
}

func (p *Problem) Error() string { return p.Detail }

// Is says whether err is a Problem.
func Is(err error) bool {
	_, ok := errors.AsType[*Problem](err)
	return ok
}
