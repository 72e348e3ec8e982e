# A GitHub Actions job that runs orderd check on two instances and one PostgreSQL.
# Change the two marked lines, the commands that start and count, and the bodies.
# In another CI system, the last "run" is all that you need.
on: [push, pull_request]
jobs:
  retries:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    services:
      postgres:
        image: postgres:17
        env: {POSTGRES_HOST_AUTH_METHOD: trust}
        ports: ["5432:5432"]
        options: --health-cmd "pg_isready -h 127.0.0.1" --health-interval 2s --health-retries 30
    env:
      DATABASE_URL: postgres://postgres@127.0.0.1:5432/postgres
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with: {repository: OWNER/orderd, path: .orderd} # change: where you get orderd
      - uses: actions/setup-go@v5
        with: {go-version-file: .orderd/go.mod, cache-dependency-path: .orderd/go.sum}
      - run: go install -C .orderd .
      - run: make server # change: build your service
      - run: |
          orderd check --junit check.xml -H 'Authorization: Bearer alice' \
            --url http://127.0.0.1:3001/payments --run './server --port 3001' \
            --url http://127.0.0.1:3002/payments --run './server --port 3002' \
            --body '{"amount":100}' --other-body '{"amount":200}' \
            --count 'psql "$DATABASE_URL" -XAtc "SELECT count(*) FROM payments"'
      - uses: actions/upload-artifact@v4
        if: always()
        with: {name: orderd-check, path: check.xml}
