"""When and where requests run: the queue, the pacing of sessions, worker processes and Ray replicas."""
