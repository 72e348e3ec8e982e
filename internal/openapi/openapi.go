// Package openapi holds the description of the API.
package openapi

import _ "embed"

// Document is the OpenAPI 3 document. Tests hold every response to it.
//
//go:embed openapi.json
var Document string
