// tsc checks this against the types that openapi-typescript generates.
import type { components } from "./api";

type Schemas = components["schemas"];

const metadata = { desk: "a", legs: [1, null], nested: { urgent: true } };

export const order: Schemas["NewOrder"] = { instrument: "US0378331005", side: "buy", amount: "150000.01", currency: "EUR", metadata };
export const withdrawal: Schemas["NewWithdrawal"] = { amount: "150000.01", currency: "EUR", metadata };
export const returned: [Schemas["Order"]["metadata"], Schemas["Withdrawal"]["metadata"]] = [metadata, metadata];

// @ts-expect-error A float may already have lost digits.
export const amount: Schemas["NewOrder"]["amount"] = 150000.01;
// @ts-expect-error The same goes for a price.
export const price: Schemas["NewOrder"]["limit_price"] = 187.5;
// @ts-expect-error And for a quantity.
export const quantity: Schemas["NewOrder"]["quantity"] = 0.1;
