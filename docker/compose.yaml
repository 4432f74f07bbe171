# A whole deployment on one machine, fed by simulated transactions: docker compose -f docker/compose.yaml up --build
# Nothing here has TLS or a secret password, so every published port is on loopback.
name: stream-icp

# Each service builds the same Dockerfile, from cache after the first, so that none looks for the image in a registry.
x-stream-icp: &stream-icp
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-worker: &worker
  <<: *stream-icp
  command:
    - run
    - --store=/data/store
    - --bootstrap=kafka:19092
    - --topic=transactions
    - --procedure=online
    - --reasons=3
    - --keep-events=7d
    - --window-seconds=5  # events are kept when their window closes, and a simulated day passes in 20 seconds
    - --refit-after=200
    - --metrics=0.0.0.0:9464
    - --log-format=json
  volumes: ["data:/data"]
  depends_on:
    fit: {condition: service_completed_successfully}
    topics: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz', timeout=4)"]
    interval: 10s
    timeout: 5s
    start_period: 60s
  restart: unless-stopped
  stop_grace_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "6"
      KAFKA_LOG_ROLL_HOURS: "1"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, "--bootstrap-server=kafka:19092", --list]
      interval: 15s
      timeout: 30s
      start_period: 60s
    restart: unless-stopped

  topics:
    image: apache/kafka:4.1.1
    entrypoint: [sh, -ec]
    command:
      - |
        create="/opt/kafka/bin/kafka-topics.sh --bootstrap-server=kafka:19092 --create --if-not-exists"
        $$create --topic=transactions --partitions=4
        $$create --topic=transactions.labels --partitions=1
    depends_on:
      kafka: {condition: service_healthy}

  # Fits once: a store left by an earlier run is kept, with its refits.
  fit:
    <<: *stream-icp
    entrypoint: [sh, -ec]
    command:
      - |
        if stream-icp models --store=/data/store 2>/dev/null; then exit 0; fi
        python /opt/generate.py history /data/history.csv
        stream-icp fit /data/history.csv --store=/data/store --label=is_fraud --id=id \
          --time=time --entity=card --amount=amount --watch=terminal --label-delay=1d
    volumes: ["data:/data"]

  generator:
    <<: *stream-icp
    entrypoint: [python, /opt/generate.py, stream, "--bootstrap=kafka:19092", --topic=transactions, --state=/data/day]
    command: [--rate=100, --labels]
    volumes: ["data:/data"]
    depends_on:
      fit: {condition: service_completed_successfully}
      topics: {condition: service_completed_successfully}
    restart: unless-stopped

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9464:9464"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9465:9464"]

  server:
    <<: *stream-icp
    command:
      - serve
      - --store=/data/store
      - --bootstrap=kafka:19092
      - --topic=transactions
      - --window-seconds=5
      - --listen=0.0.0.0:8470
      - --log-format=json
    environment:
      STREAM_ICP_TOKEN: demo
    ports: ["127.0.0.1:8470:8470"]
    volumes: ["data:/data:ro"]
    depends_on:
      fit: {condition: service_completed_successfully}
      topics: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8470/readyz', timeout=4)"]
      interval: 10s
      timeout: 5s
      start_period: 60s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/stream-icp.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    restart: unless-stopped

volumes:
  data:
  kafka:
  prometheus:
