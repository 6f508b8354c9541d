#!/usr/bin/env bash
# Under isolated.sh, runs a command beside a Kubernetes of one node, which has the images of images.sh, and beside the
# servers of with-services.sh. The cluster has no DNS, no Services and nothing that enforces a NetworkPolicy.
set -euo pipefail
local_scripts=$(cd "$(dirname "$0")/../../deploy/local" && pwd)
# shellcheck source=deploy/local/programs.sh
source "$local_scripts/programs.sh"
home=${NODE:?run this under isolated.sh}
programs=$(servers_home)/kubernetes
export IMAGES PATH=$programs/bin:$PATH KUBECONFIG=$home/kubeconfig
IMAGES=$(servers_home)/images

start() { "$@" </dev/null >"$home/$1.log" 2>&1 & }

# Takes the program whose log explains a failure, and a command.
await() {
  local deadline=$((SECONDS + 120))
  until "${@:2}" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "$1 did not start:" && tail -n 30 "$home/$1.log" && exit 1; } >&2
    sleep 0.5
  done
}

start_containerd() {
  mkdir "$home/cni"
  cat >"$home/cni/bridge.conflist" <<CONF
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0",
  "ipam": {"type": "host-local", "subnet": "${LOCAL_BRIDGE%.*.*}.0.0/16", "gateway": "$LOCAL_BRIDGE"}}]}
CONF
  cat >"$home/containerd.toml" <<CONF
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true
disable_apparmor = true
cni = { bin_dir = "$programs/root/usr/lib/cni", conf_dir = "$home/cni" }
CONF
  start containerd --config "$home/containerd.toml"
  await containerd ctr version
  for name in pause released current; do ctr --namespace k8s.io images import "$IMAGES/$name.tar" >/dev/null; done
}

start_control_plane() {
  local token
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >"$home/tokens"
  openssl genrsa -out "$home/accounts.key" 2048 2>/dev/null
  start etcd --data-dir /var/lib/etcd --unsafe-no-fsync
  start kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir "$home/certificates" --token-auth-file "$home/tokens" \
    --bind-address "$LOCAL_BRIDGE" --advertise-address "$LOCAL_BRIDGE" --authorization-mode RBAC \
    --service-account-issuer lapse --service-account-{,signing-}key-file="$home/accounts.key" \
    --service-cluster-ip-range 10.96.0.0/24 --endpoint-reconciler-type none --kubelet-preferred-address-types InternalIP
  await kube-apiserver test -s "$home/certificates/apiserver.crt"
  {
    kubectl config set-cluster own --server "https://$LOCAL_BRIDGE:6443" --certificate-authority "$home/certificates/apiserver.crt"
    kubectl config set-credentials admin --token "$token"
    kubectl config set-context own --cluster own --user admin
    kubectl config use-context own
  } >/dev/null
  await kube-apiserver kubectl get --raw /readyz
  start kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0 --flex-volume-plugin-dir "$home/plugins"
  start kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
}

start_kubelet() {
  cat >"$home/kubelet.yaml" <<CONF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
cgroupDriver: cgroupfs
failSwapOn: false
oomScoreAdj: 0
makeIPTablesUtilChains: false
maxOpenFiles: $(ulimit -Hn)
imageGCHighThresholdPercent: 100
evictionHard: { nodefs.available: 1Gi }
volumePluginDir: $home/plugins
CONF
  start kubelet --config "$home/kubelet.yaml" --kubeconfig "$KUBECONFIG" --node-ip "$LOCAL_BRIDGE"
  await kubelet kubectl wait --for condition=Ready node/node --timeout 1s
  await kube-controller-manager kubectl get serviceaccount default
}

echo "Starting a private Kubernetes." >&2
start_containerd
start_control_plane
start_kubelet
kubectl label namespace default pod-security.kubernetes.io/enforce=restricted >/dev/null
"$local_scripts/with-services.sh" "$@"
