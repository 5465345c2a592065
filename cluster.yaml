# An autoscaling cluster on AWS. It is checked against Ray's schema, but has never been launched.
# Read docs/cluster.md first: it needs a token file, a wheel, and your own address below.
cluster_name: gdro
max_workers: 34
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
  # Only SSH comes in. The dashboard listens on loopback, and `ray dashboard` tunnels to it.
  security_group:
    GroupName: gdro
    IpPermissions:
      - {FromPort: 22, ToPort: 22, IpProtocol: TCP, IpRanges: [{CidrIp: 192.0.2.1/32}]}

auth:
  ssh_user: ubuntu

docker:
  head_image: rayproject/ray:2.61.0-py311-cpu
  worker_image: rayproject/ray:2.61.0-py311-cpu
  container_name: gdro

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # the driver runs here, and no solve does
    node_config:
      InstanceType: m6i.xlarge
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 150, VolumeType: gp3}}
  generators:
    min_workers: 0
    max_workers: 2
    resources: {}
    docker:
      worker_image: rayproject/ray:2.61.0-py311-gpu
    node_config:
      InstanceType: g5.xlarge
      BlockDeviceMappings: *disk
  solvers:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/gdro/dist: ./dist
  ~/gdro/constraints.txt: ./constraints.txt

setup_commands:
  - pip install -c ~/gdro/constraints.txt ~/gdro/dist/*.whl

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
