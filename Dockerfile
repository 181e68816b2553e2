# The image of raft-kv. deploy/kubernetes/raft-kv.yaml runs it.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --package raft-actor-examples --package raft-actor-ctl --bins

FROM debian:bookworm-slim
# An operator sends requests with `kubectl exec`, and curl.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 raft-kv \
    && useradd --uid 10001 --gid 10001 --no-create-home raft-kv \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/raft-kv
COPY --from=build /src/target/release/raft-kv /src/target/release/raftctl /usr/local/bin/
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 7001 8001
ENTRYPOINT ["raft-kv"]
