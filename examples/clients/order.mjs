// Places one order, however often it has to be sent. After a failure, run it again.
// It saves its key in intent.key, and needs BASE_URL and TOKEN.
// It runs on Node.js 20.10 or later. Keep amounts as strings: a number is a float.
import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { setTimeout } from "node:timers/promises";

let key = fs.existsSync("intent.key") && fs.readFileSync("intent.key", "utf8");
if (!key) fs.writeFileSync("intent.key", (key = randomUUID()), { flush: true });

const order = { instrument: "US0378331005", side: "buy", amount: "100.00", currency: "EUR", client_order_id: key };

async function send() {
  const answer = await fetch(`${process.env.BASE_URL}/orders`, {
    method: "POST",
    headers: { Authorization: `Bearer ${process.env.TOKEN}`, "Idempotency-Key": key },
    body: JSON.stringify(order),
    signal: AbortSignal.timeout(10_000),
  });
  return { status: answer.status, body: await answer.text() };
}

for (let attempt = 0; attempt < 8; attempt++) {
  const answer = await send().catch(() => null);
  if (answer?.status < 300) {
    console.log(answer.status, answer.body);
    fs.unlinkSync("intent.key");
    process.exit();
  }
  if (answer?.status < 500) throw new Error(`refused: ${answer.body}`);
  await setTimeout(250 * 2 ** attempt);
}
throw new Error("no result yet; run this again");
