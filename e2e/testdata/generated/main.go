// Command client places an order through the package that oapi-codegen generates.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"

	"client/api"
)

func main() {
	client, err := api.NewClientWithResponses(os.Getenv("BASE_URL"), api.WithRequestEditorFn(func(_ context.Context, r *http.Request) error {
		r.Header.Set("Authorization", "Bearer "+os.Getenv("TOKEN"))
		return nil
	}))
	if err != nil {
		log.Fatal(err)
	}
	amount, price := "150000.01", "123456789.12345678"
	res, err := client.PlaceOrderWithResponse(context.Background(), &api.PlaceOrderParams{IdempotencyKey: "k"}, api.NewOrder{
		Instrument: "US0378331005", Side: "buy", Currency: "EUR", Amount: &amount, LimitPrice: &price,
		Metadata: &map[string]any{"desk": "a"},
	})
	if err != nil {
		log.Fatal(err)
	}
	if res.JSON201 == nil {
		log.Fatalf("%s: %s", res.Status(), res.Body)
	}
	fmt.Println(res.JSON201.Id)
}
