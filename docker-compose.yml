name: fewbit-rx

services:
  receiver:
    build:
      context: .
      target: service
    environment:
      - FEWBIT_MODELS=/models
      - FEWBIT_API_KEY
      - FEWBIT_WORKERS
    volumes:
      - ./models:/models:ro
    deploy:
      replicas: 2
    read_only: true
    tmpfs: [/tmp]
    restart: unless-stopped
    stop_grace_period: 60s

  nginx:
    image: nginxinc/nginx-unprivileged:1.28-alpine
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/nginx.conf:ro
    ports:
      - "127.0.0.1:8000:8080"
    depends_on:
      receiver:
        condition: service_healthy
    restart: unless-stopped
    # Compose stops nginx before the receivers, so it is nginx that must let requests finish.
    stop_signal: SIGQUIT
    stop_grace_period: 65s

  locust:
    profiles: [load]
    build:
      context: .
      target: load
    command: ["--host", "http://nginx:8080"]
    environment:
      - FEWBIT_API_KEY
    ports:
      - "127.0.0.1:8089:8089"
    depends_on: [nginx]

  training:
    profiles: [training]
    build:
      context: .
      target: training
    # The owner of ./models, so that it can write there.
    user: "${HOST_UID:-1000}:${HOST_GID:-1000}"
    environment:
      - HOME=/tmp
      - USER=fewbit
    command: ["train", "--users", "6", "--bits", "3", "--out", "/models"]
    volumes:
      - ./models:/models
      - .:/work  # for the results of `evaluate` and `bench`
