#!/bin/bash
if [ "$(cat /root/greeting.txt)" = hello ]; then echo 1; else echo 0; fi > /logs/verifier/reward.txt
