/* control.h: the ioctl of client/io/control.h, and what it leaves attached to open handles. */
#pragma once

#include "fuse/mount.h"

struct controls *controls_create(void);
void controls_destroy(struct controls *controls);

/* Before a file or directory is closed: ends its tickets and its transaction. Waits. */
void controls_release(struct mount *mount, const void *handle);
