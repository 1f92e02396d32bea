# POSTGRES_PASSWORD has no default. Put it in .env: echo "POSTGRES_PASSWORD=$(openssl rand -hex 24)" > .env
# Any GLYCAST_* setting goes there too, such as GLYCAST_SECRET_KEY, which encrypts webhook secrets.

x-glycast: &glycast
  build: .
  init: true
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - /tmp # on disk, since an uploaded archive is unpacked here
  env_file:
    - path: .env
      required: false
  environment:
    GLYCAST_DATABASE_URL: postgresql://glycast@postgres/glycast
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    GLYCAST_SECRET_KEY: ${GLYCAST_SECRET_KEY:-}
    GLYCAST_METRICS_HOST: 0.0.0.0 # for GLYCAST_METRICS_PORT, which is not published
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

  # It makes `glycast` an ordinary role, which owns its database and has no other privilege.
  role:
    image: postgres:18
    entrypoint: ["psql", "--no-psqlrc", "--quiet", "--file", "/ordinary-role.sql"]
    environment:
      PGHOST: postgres
      PGUSER: glycast
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - ./deploy/ordinary-role.sql:/ordinary-role.sql:ro
    depends_on:
      postgres:
        condition: service_healthy

  migrate:
    <<: *glycast
    command: ["migrate"]
    healthcheck:
      disable: true
    depends_on:
      role:
        condition: service_completed_successfully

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
