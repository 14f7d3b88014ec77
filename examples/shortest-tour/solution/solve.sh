#!/bin/sh
cp "$(dirname "$0")/tour.py" tour.py
