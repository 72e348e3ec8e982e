package db

import "reflect"

// JSON is a JSON value that is stored as text, so that no database reformats it.
type JSON string

// MarshalJSON embeds the value as JSON rather than as a string.
func (j JSON) MarshalJSON() ([]byte, error) { return []byte(j), nil }

// Plain converts a query's argument for a driver: any kind of integer, such as a
// Time, to an int64, and any kind of string, such as a JSON, to a string. The schema
// has no other types, so anything else is left for the driver to refuse.
func Plain(arg any) any {
	switch arg.(type) {
	case string, int64:
		return arg
	}
	value := reflect.ValueOf(arg)
	if value.CanInt() {
		return value.Int()
	}
	if value.Kind() == reflect.String {
		return value.String()
	}
	return arg
}
