#!/bin/sh
git apply "$(dirname "$0")/fix.patch"
