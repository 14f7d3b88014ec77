# With no network and no grace period, Docker starts and removes this as fast as it can.
services:
  default:
    image: proctor/base
    x-local: true
    command: tail -f /dev/null
    network_mode: none
    stop_grace_period: 0s
