FROM hlingest-test/debian
RUN apt-get update && apt-get install -y --no-install-recommends nats-server
ENTRYPOINT ["nats-server"]
