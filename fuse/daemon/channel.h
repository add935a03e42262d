/*
 * channel.h: reads the kernel's requests on the loop's thread, and gives each a fiber, in which
 * libfuse decodes it and calls its handler. Passes fatal signals on as interrupts of those fibers.
 */
#pragma once
#include "fuse/mount.h"
#include "host/host.h"

/* Starts to serve a mounted session. `ended` is called, once, when the
 * kernel has let go of it. */
struct channel *channel_create(struct host *host, struct fuse_session *session, struct mount *mount,
                               host_callback *ended, void *context);
void channel_destroy(struct channel *channel); /* after env_stop() */

/* Waits until the kernel's first request is answered. Returns 0 or a wait's error. */
int channel_await_start(struct channel *channel);

/* Interrupts the requests under way, fails all later ones, and waits until none is left. */
void channel_close(struct channel *channel);
