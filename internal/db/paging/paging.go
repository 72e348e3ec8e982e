// Package paging cuts a list into pages of a bounded size.
package paging

// The number of items that a caller may ask for.
const (
	DefaultLimit = 50
	MaxLimit     = 500
)

// maxPageBytes ends a page early, so that large metadata cannot make one request
// hold tens of megabytes.
const maxPageBytes = 1 << 20

// Page is a part of a list. Next is the cursor of the following page, or nil.
type Page[T any] struct {
	Data []T     `json:"data"`
	Next *string `json:"next"`

	bytes int // the sum of the items' sizes
}

// Add appends an item of the given size.
func (p *Page[T]) Add(item T, bytes int) {
	p.Data = append(p.Data, item)
	p.bytes += bytes
}

// Full says whether the page must end here, because it has limit items or maxPageBytes.
func (p *Page[T]) Full(limit int) bool {
	return len(p.Data) >= limit || p.bytes >= maxPageBytes
}
