# DATA is the folder that a container sees as its own working folder.
x-build: &build
  context: ..
  dockerfile: docker/Dockerfile

x-gpu: &gpu
  resources:
    reservations:
      devices:
        - driver: nvidia
          count: 1
          capabilities: [gpu]

services:
  cpu:
    build: { <<: *build, target: cpu }
    volumes: ["${DATA:-..}:/data"]
  cpu-test:
    build: { <<: *build, target: cpu-test }
  cuda:
    build: { <<: *build, target: cuda }
    volumes: ["${DATA:-..}:/data"]
    deploy: *gpu
  cuda-test:
    build: { <<: *build, target: cuda-test }
    deploy: *gpu
