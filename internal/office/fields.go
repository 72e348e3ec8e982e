package office

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/db"
	"orderd/internal/resource"
)

// fieldMap is the members of an object that its client gave.
type fieldMap map[string]jsontext.Value

func (f fieldMap) size() int {
	size := 0
	for name, value := range f {
		size += len(name) + len(value)
	}
	return size
}

func columns(kind resource.Kind) []string { return strings.Split(kind.Columns, ", ") }

// assign puts the fields into an object, given its pointers from Kind.New. It does not validate them.
func (f fieldMap) assign(kind resource.Kind, pointers []any) error {
	for i, name := range columns(kind) {
		value := f[name]
		if len(value) == 0 || value.Kind() == 'n' {
			continue
		}
		if raw, ok := pointers[i].(*db.JSON); ok {
			*raw = db.JSON(value)
			continue
		}
		if err := json.Unmarshal(value, pointers[i]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// fieldsOf is the reverse of fieldMap.assign.
func fieldsOf(kind resource.Kind, o resource.Object) (fieldMap, error) {
	// Only a new object comes with pointers to its fields, so o is copied into one.
	copied, pointers := kind.New()
	reflect.ValueOf(copied).Elem().Set(reflect.ValueOf(o).Elem())

	fields := fieldMap{}
	for i, name := range columns(kind) {
		if reflect.ValueOf(pointers[i]).Elem().IsZero() {
			continue
		}
		value, err := json.Marshal(pointers[i])
		if err != nil {
			return nil, err
		}
		fields[name] = value
	}
	return fields, nil
}
