import json
import sys

points = json.load(sys.stdin)
print(json.dumps(sorted(range(len(points)), key=lambda index: points[index])))
