FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /image/orderd .
RUN mkdir -m 1777 /image/tmp && mkdir /data

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /data /data
# To verify destinations and PostgreSQL.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 65532:65532
ENV PATH=/ ORDERD_ADDR=:8080 ORDERD_DB=/data/orderd.db
WORKDIR /data
# The folder and not the file, since the newest commits are in orderd.db-wal.
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=15s CMD ["/orderd", "health"]
ENTRYPOINT ["/orderd"]
CMD ["serve"]
