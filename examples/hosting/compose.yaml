# An Internet gateway of two processes on PostgreSQL, behind HAProxy. In this folder, run:
#
#   mkdir -m 700 secrets
#   openssl rand -hex 24 > secrets/database-password
#   echo "postgres://awalad:$(cat secrets/database-password)@database/awalad" > secrets/database-url
#   chmod 644 secrets/*     # The containers' users must read them. The folder keeps others out.
#   echo DOMAIN=example.com > .env
#   docker compose up --build --detach
#   docker compose exec gateway1 awalad status
#
# It gets the TLS certificate from Let's Encrypt, and so agrees to that authority's terms of service.
name: awalad

x-gateway: &gateway
  build:
    context: ../..
    dockerfile: Containerfile
  environment:
    AWALAD_INTERNET__ADDRESS: ${DOMAIN:?set DOMAIN to the domain of the gateway}
    AWALAD_ACME__ENABLED: "true"
    AWALAD_STORAGE__URL_FILE: /run/secrets/database-url
    AWALAD_STORAGE__MAX_SIZE: 20GiB
    AWALAD_NETWORK__TRUSTED_PROXIES: 172.28.76.10
    AWALAD_ADMIN__LISTEN: http://0.0.0.0:9276
  secrets: [database-url]
  depends_on: [database]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  restart: unless-stopped

services:
  gateway1:
    <<: *gateway
    volumes: ["gateway1:/var/lib/awalad"]
    networks:
      front: { ipv4_address: 172.28.76.11 }
      back: {}

  gateway2:
    <<: *gateway
    volumes: ["gateway2:/var/lib/awalad"]
    networks:
      front: { ipv4_address: 172.28.76.12 }
      back: {}

  database:
    image: docker.io/library/postgres:17
    environment:
      POSTGRES_USER: awalad
      POSTGRES_PASSWORD_FILE: /run/secrets/database-password
    secrets: [database-password]
    # This volume holds the gateway's keys and queues.
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [back]
    stop_grace_period: 30s
    restart: unless-stopped

  proxy:
    image: docker.io/library/haproxy:3.2
    ports: ["443:8443", "21473:21473"]
    volumes: ["./compose-haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    networks:
      front: { ipv4_address: 172.28.76.10 }
    restart: unless-stopped

networks:
  # The addresses are fixed, so that the gateways can trust the proxy alone.
  front:
    ipam:
      config: [{ subnet: 172.28.76.0/24, ip_range: 172.28.76.128/25 }]
  back:
    internal: true

volumes:
  database:
  gateway1:
  gateway2:

secrets:
  database-password:
    file: secrets/database-password
  database-url:
    file: secrets/database-url
