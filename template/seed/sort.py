import json
import sys

numbers = json.load(sys.stdin)
print(json.dumps(sorted(numbers, key=str)))
