// Connects by the PG* variables. Prints one line for each step; test_drivers.py knows what they must say.
const { Client } = require("pg");

async function main() {
  const client = new Client();
  await client.connect();
  const first = async (query) => Object.values((await client.query(query)).rows[0])[0];

  await client.query("BEGIN");
  await client.query("INSERT INTO orders VALUES ($1, $2)", [1, "refused"]).catch((error) => console.log("denied", error.code));
  await client.query("ROLLBACK");

  await client.query("SET ROLE writer");
  console.log("role", await first("SELECT current_role"));
  const inserts = Array.from({ length: 20 }, (_, n) => `INSERT INTO orders VALUES (${n + 1}, 'item ${n + 1}')`);
  const results = await client.query(["BEGIN", ...inserts, "COMMIT"].join("; "));
  console.log("batch", results.reduce((sum, result) => sum + (result.rowCount ?? 0), 0));

  await client.query("BEGIN");
  await client.query("INSERT INTO orders VALUES ($1, $2)", [21, "undone"]);
  await client.query("ROLLBACK");

  await client.query("RESET ROLE");
  let item;
  for (let id = 1; id <= 7; id++) {
    item = await first({ name: "find", text: "SELECT item FROM public.orders WHERE id = $1", values: [id] });
  }
  console.log("prepared", item);
  console.log("count", (await client.query({ text: "SELECT * FROM orders", rows: 3 })).rows.length);
  await client.end();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
