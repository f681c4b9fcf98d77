# Start a one-node SLURM in the working folder. run/slurm-tests sources this as the slurm user.
set -euo pipefail
node=$(hostname -s)
export HOME=$PWD SLURM_CONF=$PWD/slurm.conf PATH=$PWD/venv/bin:/usr/sbin:/usr/bin:/bin
mkdir state spool
cat >"$SLURM_CONF" <<CONF
ClusterName=mpibreg
SlurmctldHost=$node(127.0.0.1)
NodeName=$node NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=ALL Default=YES
SlurmUser=slurm
SlurmdUser=slurm
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket=$PWD/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MpiDefault=pmi2
SelectType=select/cons_tres
ProctrackType=proctrack/pgid
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/controller.pid
SlurmdPidFile=$PWD/node.pid
CONF

mungekey --create --keyfile "$PWD/munge.key"
munged -F --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \
    --seed-file "$PWD/munge.seed" 2>munge.log &
until [ -S munge.socket ]; do sleep 0.2; done
slurmctld -D >controller.log 2>&1 &
slurmd -D >node.log 2>&1 &
until [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; do sleep 0.5; done
