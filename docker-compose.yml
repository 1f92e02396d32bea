# POSTGRES_PASSWORD has no default. Put it in .env: echo "POSTGRES_PASSWORD=$(openssl rand -hex 24)" > .env
# GLYCAST_SECRET_KEY, which encrypts webhook secrets, goes there too.

x-glycast: &glycast
  build: .
  init: true
  stop_grace_period: 30s
  environment:
    GLYCAST_DATABASE_URL: postgresql://glycast@postgres/glycast
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    GLYCAST_SECRET_KEY: ${GLYCAST_SECRET_KEY:-}
  depends_on:
    migrate:
      condition: service_completed_successfully

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: glycast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "glycast"]
      interval: 2s
      retries: 30

  migrate:
    <<: *glycast
    command: ["migrate"]
    healthcheck:
      disable: true
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: *glycast
    command: ["serve", "--host", "0.0.0.0", "--no-worker"]
    restart: unless-stopped
    ports:
      - "127.0.0.1:8000:8000"

  worker:
    <<: *glycast
    command: ["worker"]
    restart: unless-stopped
    healthcheck:
      test: ["CMD", "glycast", "worker", "--check"]
      interval: 15s
      timeout: 10s
      start_period: 60s

volumes:
  postgres:
