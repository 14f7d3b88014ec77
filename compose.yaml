# A fleet on one machine. docs/fleet.md says how to start it.
x-proctor: &proctor
  image: proctor/fleet
  init: true
  restart: unless-stopped
  depends_on:
    postgres: { condition: service_healthy }

x-database: &database
  PROCTOR_DATABASE_URL: postgres://proctor@postgres/proctor
  PGPASSWORD: &password ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env}

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    restart: unless-stopped
    environment:
      POSTGRES_USER: proctor
      POSTGRES_PASSWORD: *password
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      # By TCP, as only the socket answers while the image makes its database.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=proctor]
      interval: 2s
      retries: 60

  server:
    <<: *proctor
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-node:22-trixie-slim}
    environment:
      <<: *database
      PROCTOR_TOKEN: ${PROCTOR_TOKEN:?Set PROCTOR_TOKEN in .env}
    ports: ["127.0.0.1:${PROCTOR_PORT:-7100}:7100"]

  worker:
    <<: *proctor
    command: [worker, --host=0.0.0.0, --metrics-port=7100]
    # Whoever can open the engine's socket is root on its machine anyway.
    user: "0"
    # Longer than --drain-timeout.
    stop_grace_period: 11m
    environment:
      <<: *database
      # Passed on where they are set.
      PROCTOR_NO_PULL:
      PROCTOR_BACKEND:
      ANTHROPIC_API_KEY:
      OPENAI_API_KEY:
      GOOGLE_GENERATIVE_AI_API_KEY:
    volumes:
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      # Its locks make the workers of one engine build each image once.
      - workers:/var/lib/proctor

volumes:
  postgres:
  workers:
