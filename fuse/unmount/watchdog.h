/*
 * watchdog.h: a process, rfs-guard, that ends the kernel's connection when the daemon dies.
 *
 * The kernel does that by itself once /dev/fuse is closed. But a thread that has it drop a page or
 * a name waits, beyond any signal, for a lock that an unanswered call holds. That thread would keep
 * the device open, the call would never fail, and all that touches the mount would hang.
 */
#pragma once
#include <sys/types.h>

/* Call on the main thread. Returns the watchdog's pid, for process_stop(), or a negative errno. */
pid_t watchdog_start(dev_t device);
