#!/bin/bash
echo hello > /root/greeting.txt
