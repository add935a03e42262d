/* fstab.h: keeps a daemon from taking the folder under a mount point for an empty disk. */
#pragma once
#include "host/setup.h"

/*
 * Waits while /etc/fstab puts a filesystem that is not mounted yet under the daemon's data folder:
 * for ever. Likewise for its disks, but only for a while; those that stay away are returned, ended
 * by NULL, for g_strfreev(). A folder that holds something is not waited for.
 */
char **fstab_await(const struct setup *setup);
