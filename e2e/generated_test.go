//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"testing"
)

// generatorDir has a running server's OpenAPI document, and the programs that use
// what is generated from it.
func generatorDir(t *testing.T) (string, *server) {
	if os.Getenv("ORDERD_TEST_GENERATORS") == "" {
		t.Skip("it downloads a code generator; .ci/openapi runs it")
	}
	t.Parallel()
	s, dir := deploySQLite(t).serve(), t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/generated")))
	must(t, os.WriteFile(filepath.Join(dir, "openapi.json"), []byte(s.client.Get("/openapi.json").Want(200).Body), 0o600))
	return dir, s
}

func TestAGeneratedGoClientPlacesAnExactOrder(t *testing.T) {
	dir, s := generatorDir(t)
	id := output(t, shell(t, dir, `
		go mod init client
		mkdir api
		go run github.com/oapi-codegen/oapi-codegen/v2/cmd/oapi-codegen@v2.9.0 -generate types,client -package api -o api/api.go openapi.json
		go get github.com/oapi-codegen/runtime@v1.10.0
		go mod tidy
		go run .`, "no_proxy=127.0.0.1", "BASE_URL="+s.client.URL, "TOKEN="+s.client.Token))
	order := s.client.Get("/orders/" + id).Want(200)
	if order.Field("amount") != "150000.01" || order.Field("limit_price") != "123456789.12345678" || order.Field("metadata") != `{"desk":"a"}` {
		t.Errorf("got %v", order)
	}
}

func TestGeneratedTypeScriptTakesAnyMetadataAndNoFloats(t *testing.T) {
	dir, _ := generatorDir(t)
	output(t, shell(t, dir, `
		npm install --prefix . --ignore-scripts --no-audit --no-fund openapi-typescript@7.13.0 typescript@5.9.3
		node_modules/.bin/openapi-typescript openapi.json -o api.ts
		node_modules/.bin/tsc --strict --noEmit order.ts`, "no_proxy=127.0.0.1"))
}
