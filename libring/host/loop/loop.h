/* loop.h: waits for file descriptors and signals, and calls back. */
#pragma once
#include <stdint.h>

struct loop;
typedef void loop_callback(void *context);

struct loop *loop_create(void);
void loop_destroy(struct loop *loop);

/* A callback may add and remove watches, and may be called when there is nothing to read. */
void loop_watch(struct loop *loop, int fd, loop_callback *readable, void *context);
void loop_unwatch(struct loop *loop, int fd);

void loop_on_signal(struct loop *loop, int number, loop_callback *caught, void *context);

/* Sleeps until something is ready, for at most `timeout_ns` (or NEVER), and calls back. */
void loop_poll(struct loop *loop, uint64_t timeout_ns);
