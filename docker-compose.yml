x-postgres-image: &postgres-image ${POSTGRES_IMAGE:-postgres:17-bookworm}

x-aspect: &aspect
  image: ${ASPECT_IMAGE:-pg-aspect}
  build:
    context: .
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1-bookworm}
      POSTGRES_IMAGE: *postgres-image
  init: true

x-connection: &connection
  PGHOST: db
  PGUSER: postgres
  PGPASSWORD: ${POSTGRES_PASSWORD:-aspect}
  PGDATABASE: scaled

services:
  db:
    image: *postgres-image
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-aspect}
      POSTGRES_DB: scaled
      PGDATA: /var/lib/postgresql/data/pgdata
    ports:
      - 127.0.0.1:${ASPECT_PORT:-5433}:5432
    volumes:
      - data:/var/lib/postgresql/data
    shm_size: 1gb
    healthcheck:
      # Over TCP, which the server opens only once it is set up.
      test: [CMD, pg_isready, --host=127.0.0.1, --quiet]
      interval: 2s
      retries: 60

  # Docker makes a missing folder as root, and Aspect's image does not run as root.
  folders:
    image: *postgres-image
    entrypoint: [chmod, a+rwx, /reports]
    volumes:
      - ./reports:/reports

  # Ends once the copy is ready. Other services wait for it with `condition: service_completed_successfully`.
  copy:
    <<: *aspect
    entrypoint: [bash, /usr/local/share/aspect/provision.sh]
    environment:
      <<: *connection
      ASPECT_FACTOR: ${ASPECT_FACTOR:-}
      ASPECT_SOURCE_URL: ${ASPECT_SOURCE_URL:-}
      ASPECT_SCHEMA: ${ASPECT_SCHEMA:-}
      ASPECT_OPTIONS: ${ASPECT_OPTIONS:-}
    volumes:
      - ./dumps:/dumps:ro
      - ./reports:/reports
    depends_on:
      db:
        condition: service_healthy
      folders:
        condition: service_completed_successfully

  service:
    <<: *aspect
    image: ${ASPECT_IMAGE:-pg-aspect}-service
    command: [serve, --health, "127.0.0.1:8080", --log-format, json]
    environment: *connection
    restart: unless-stopped
    healthcheck:
      test: [CMD, aspect, serve, --health, "127.0.0.1:8080", --probe]
      interval: 5s
    depends_on:
      db:
        condition: service_healthy

volumes:
  data:
