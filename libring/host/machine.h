/* machine.h: what this machine's network interfaces and mount table say. These calls block. */
#pragma once
#include <stdbool.h>

/* Is the host of "host:port" an address of one of the interfaces, or a name for one? */
bool machine_has_address(const char *address);

/* Is the topmost mount on this resolved path one of RFS? It may be dead or hung. */
bool machine_has_mount(const char *path);

/* The same, and has its daemon gone? */
bool machine_has_dead_mount(const char *path);
