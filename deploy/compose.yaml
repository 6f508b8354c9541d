# The COVIS AI policy on its sample data, for trying Lapse. The passwords are not for production.
name: lapse

x-lapse: &lapse
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  cap_drop: [ALL]
  environment:
    DATABASE_URL: postgres://postgres:example@postgres/postgres
    AMQP_URL: amqp://lapse:example@rabbitmq
    REDIS_URL: redis://redis
    SMTP_URL: none
    LAPSE_OBJECT_STORE: file:///objects
  volumes:
    - ../policy/covis.toml:/etc/lapse/policy.toml:ro
    - objects:/objects

services:
  postgres:
    image: postgres:15
    environment: { POSTGRES_PASSWORD: example }
    volumes:
      - ../policy/covis-schema.sql:/docker-entrypoint-initdb.d/1.sql:ro
      - ../policy/covis-sample.sql:/docker-entrypoint-initdb.d/2.sql:ro
    # Over TCP, which is off while those files run.
    healthcheck: { test: [CMD, pg_isready, --host, 127.0.0.1], interval: 2s, retries: 60 }
  rabbitmq:
    image: rabbitmq:3.13
    environment: { RABBITMQ_DEFAULT_USER: lapse, RABBITMQ_DEFAULT_PASS: example }
    ports: ["127.0.0.1:5672:5672"]
    healthcheck: { test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/5672"], interval: 2s, retries: 60 }
  redis:
    image: redis:7
  setup:
    <<: *lapse
    command: [lapse, setup, --policy, /etc/lapse/policy.toml, --yes]
    depends_on:
      postgres: { condition: service_healthy }
      rabbitmq: { condition: service_healthy }
  lapse:
    <<: *lapse
    command: [lapse, run]
    restart: unless-stopped
    stop_grace_period: 30s
    ports: ["127.0.0.1:9090:9090"]
    depends_on:
      setup: { condition: service_completed_successfully }
      redis: { condition: service_started }

volumes:
  objects:
