/* peer.h: asks the kernel which local user is at the other end of a TCP connection. */
#pragma once
#include <sys/types.h>

/* Returns 0, or a negative errno: -ENOENT if no process here has that end open. */
int peer_user(int connection, uid_t *out);
