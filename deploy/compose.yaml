# A Ray head and two workers on one machine. See docs/deploy.md.
name: equiplay

x-node: &node
  image: equiplay:local
  pull_policy: never
  init: true
  user: "${EQUIPLAY_USER:-1000:1000}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  shm_size: 1gb
  networks: [cluster]
  environment:
    HOME: /tmp
    RAY_ADDRESS: head:6379
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: "${RAY_AUTH_TOKEN:?Put a token in deploy/.env, as docs/deploy.md shows}"
    RAY_USAGE_STATS_ENABLED: "0"

services:
  head:
    <<: *node
    command: >-
      ray start --head --port=6379 --num-cpus=1 --object-store-memory=500000000
      --include-dashboard=false --disable-usage-stats --block
    working_dir: /study
    volumes:
      - type: bind
        source: "${EQUIPLAY_STUDY:?Name the folder of your scenarios in deploy/.env}"
        target: /study
    healthcheck:
      test: [CMD, ray, status]
      interval: 15s
      timeout: 15s
      start_period: 60s

  worker:
    <<: *node
    command: >-
      ray start --address=head:6379 --num-cpus=${EQUIPLAY_WORKER_CPUS:-2} --object-store-memory=500000000
      --disable-usage-stats --block
    restart: on-failure
    depends_on:
      head: {condition: service_healthy}
    deploy:
      replicas: 2

networks:
  # No route in or out, and no port is published.
  cluster: {internal: true}
