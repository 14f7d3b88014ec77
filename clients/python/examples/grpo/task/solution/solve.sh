#!/bin/sh
mkdir out && touch out/report.txt
