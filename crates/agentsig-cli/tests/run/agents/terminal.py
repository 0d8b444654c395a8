"""Runs `agentsig run` in a terminal, signals it, and prints the signals that its command got."""

import os
import pty
import signal
import sys

SIGNALS = [signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGUSR1]
signal.alarm(240)

if len(sys.argv) == 1:
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    print("ready", flush=True)
    got = None
    while got != signal.SIGHUP:
        got = signal.sigwait(SIGNALS)
        print(got.name, flush=True)
    sys.exit()

# A job in the background starts with some of them ignored.
for number in SIGNALS:
    signal.signal(number, signal.SIG_DFL)
pid, terminal = pty.fork()
if pid == 0:
    os.execv(sys.argv[1], [sys.argv[1], "run", "--key", "agent.key", "--", sys.executable, __file__])

screen = open(terminal)
assert screen.readline().strip() == "ready"
# Stopped, agentsig cannot send a second SIGINT so soon that the two would merge.
os.kill(pid, signal.SIGSTOP)
os.waitpid(pid, os.WUNTRACED)
os.write(terminal, b"\x03")
heard = [screen.readline()]
os.kill(pid, signal.SIGCONT)
for number in signal.SIGUSR1, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP:
    os.kill(pid, number)
    heard.append(screen.readline())
os.waitpid(pid, 0)
print(*(line.replace("^C", "").strip() for line in heard))
