# Harbor's own no-network mode needs a sidecar image and a bridge. This needs neither, and costs Harbor less.
services:
  main:
    network_mode: none
    pull_policy: never
