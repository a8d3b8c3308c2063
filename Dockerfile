ARG RUST_IMAGE=rust:1-bookworm
ARG POSTGRES_IMAGE=postgres:17-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /aspect
COPY Cargo.toml Cargo.lock build.rs ./
COPY migrations migrations
COPY sql sql
COPY templates templates
COPY src src
RUN cargo build --release --locked --bin aspect && mv target/release/aspect . && rm -r target

# PostgreSQL's own image brings psql and pg_restore for dumps, and a server for `aspect demo`.
FROM ${POSTGRES_IMAGE}
COPY --from=build /aspect/aspect /usr/local/bin/
COPY docker/provision.sh docker/portable.awk sql/demo.sql sql/demo_queries.sql /usr/local/share/aspect/
# Last, since it may change nothing, and Docker's legacy builder fails on a COPY after such a one.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER postgres
ENTRYPOINT ["aspect"]
CMD ["--help"]
