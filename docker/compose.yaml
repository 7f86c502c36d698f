# DATA is the folder that a container sees as its own working folder. The command runs as the owner
# of that folder, or as CALLER, such as 1001:1001, if that is set.
x-build: &build
  context: ..
  dockerfile: docker/Dockerfile

x-analysis: &analysis
  user: "${CALLER:-0:0}"
  volumes: ["${DATA:-..}:/data", "kernels:/cache"]

x-gpu: &gpu
  resources:
    reservations:
      devices:
        - driver: nvidia
          count: 1
          capabilities: [gpu]

services:
  cpu:
    <<: *analysis
    build: { <<: *build, target: cpu }
  cpu-test:
    build: { <<: *build, target: cpu-test }
  cuda:
    <<: *analysis
    build: { <<: *build, target: cuda }
    deploy: *gpu
  cuda-test:
    build: { <<: *build, target: cuda-test }
    deploy: *gpu

volumes:
  kernels:
