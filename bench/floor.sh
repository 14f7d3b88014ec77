# Runs the benchmark's rollout in bare namespaces, and prints each score. It runs in the container of floor.ts.
# Usage: WORKERS ROLLOUTS_EACH GRADE COMMAND...
set -eu
workers=$1 rollouts_each=$2 grade=$3
shift 3

# Runs each command with bash, in one set of fresh namespaces whose root is an overlay.
# Usage: FOLDER LOWER_LAYERS COMMAND...
sandbox() {
  unshare --mount --pid --net --ipc --uts --cgroup --fork sh -ec '
    folder=$1 lower=$2
    shift 2
    mount -t overlay -o "lowerdir=$lower,upperdir=$folder/upper,workdir=$folder/work,volatile" overlay "$folder/root"
    exec unshare --root="$folder/root" --wd=/workspace --setuid=1000 --setgid=1000 \
      sh -ec "for command; do bash -c \"\$command\"; done" sh "$@"
  ' sh "$@"
}

pids=()
for ((worker = 0; worker < workers; worker++)); do
  for ((rollout = 0; rollout < rollouts_each; rollout++)); do
    folder=/layers/$worker
    mkdir -p "$folder"/{agent,grader}/{upper,work,root}
    sandbox "$folder/agent" / "$@"
    sandbox "$folder/grader" "$folder/agent/upper:/" "$grade"
    rm -r "$folder"
  done &
  pids+=($!)
done
for pid in "${pids[@]}"; do wait "$pid"; done
