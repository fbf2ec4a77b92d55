// Usage: node reports.js CSV REPEATS QUERY...
// Loads the file as table t into DuckDB, and prints each query's rows and times in ms, as JSON.
const { DuckDBInstance } = require('@duckdb/node-api');

async function main([file, repeats, ...queries]) {
  const instance = await DuckDBInstance.create(':memory:', { threads: '1', autoinstall_known_extensions: 'false' });
  const connection = await instance.connect();
  await connection.run('CREATE TABLE t (k BIGINT, kind INTEGER, n INTEGER, price DECIMAL(10, 2), "at" TIMESTAMP)');
  await connection.run(`COPY t FROM '${file}' (HEADER false)`);

  const results = [];
  for (const query of queries) {
    const rows = (await connection.runAndReadAll(query)).getRows().map((row) => row.map(String));
    const times = [];
    for (let i = 0; i < Number(repeats); i++) {
      const start = performance.now();
      await connection.runAndReadAll(query);
      times.push(performance.now() - start);
    }
    results.push({ rows, times });
  }
  console.log(JSON.stringify(results));
}

main(process.argv.slice(2));
