# An autoscaling cluster on AWS. It is checked against Ray's schema, but has never been launched.
# docs/cluster.md says what to put in place of each YOUR_ value.
cluster_name: gdro
max_workers: 34
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker: # both are built from the Dockerfile, so a node installs nothing when it boots
  head_image: YOUR_CPU_IMAGE
  worker_image: YOUR_CPU_IMAGE
  container_name: gdro

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # the driver runs here, and no solve does
    node_config:
      InstanceType: m6i.xlarge
      # Ray's default image has a driver for CUDA 11, too old for this torch.
      ImageId: &image YOUR_AMI
      # Ray opens port 22 to everyone in a group that it makes itself, whatever rules it is given.
      SecurityGroupIds: &groups [YOUR_SECURITY_GROUP]
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 150, VolumeType: gp3}}
  generators:
    min_workers: 0
    max_workers: 2
    resources: {}
    docker:
      worker_image: YOUR_GPU_IMAGE
      worker_run_options: [--gpus=all]
    node_config:
      InstanceType: g5.xlarge
      ImageId: *image
      SecurityGroupIds: *groups
      BlockDeviceMappings: *disk
  solvers:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: *image
      SecurityGroupIds: *groups
      BlockDeviceMappings: *disk

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

# Ray fills in its own commands for any of these that is left out.
initialization_commands: []
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
