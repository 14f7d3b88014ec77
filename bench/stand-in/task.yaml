task: { name: stand-in, description: Leave it as it is. }
environment: { memory: 2g, cpus: 2 }
workspace: { setup: [uv pip install numpy] }
grader: { entrypoint: "timing:Grader" }
