#!/usr/bin/env bash
# Run a command beside a Slurm of one node. Start it as root in namespaces of its own, which end with it:
#   unshare --net --uts --pid --fork --kill-child --mount-proc bash slurm.sh COMMAND...
set -euo pipefail
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves no name on a machine with one address

mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/slurm/{state,spool}
mungekey --create --keyfile /run/slurm/munge.key
munged --force --key-file /run/slurm/munge.key --socket /run/slurm/munge.socket --pid-file /run/slurm/munge.pid \
    --log-file "$PWD/munge.log" --seed-file /run/slurm/munge.seed

export SLURM_CONF=$PWD/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=caci
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=/run/slurm/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation=/run/slurm/state
SlurmdSpoolDir=/run/slurm/spool
SlurmctldPidFile=/run/slurm/slurmctld.pid
SlurmdPidFile=/run/slurm/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
slurmctld
slurmd
for _ in $(seq 60); do
    [ "$(sinfo --noheader --format %t)" = idle ] && break
    sleep 1
done
"$@"
