# Shortcuts for the commands in CONTRIBUTING.md. Building orderd needs only Go.
.PHONY: build short test postgres lint ci bench release

build:
	go build .

short:
	go test -short ./...

test:
	go test ./...

postgres:
	scripts/postgres run go test ./...

lint:
	golangci-lint run
	cd bench && golangci-lint run

ci:
	.ci/run

bench:
	bench/run

release:
	scripts/release
