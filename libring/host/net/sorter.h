/*
 * sorter.h: lets CURVE connections and express ones (express.h) share a daemon's one port.
 *
 * A ZeroMQ listener has one mechanism, so there are two. The one with CURVE has the port. The other
 * listens to a pipe, through which interpose.c hands it the descriptors of the express connections.
 * Those are told by their first bytes, in which ZeroMQ gives the length of the caller's route.
 * Nothing but speed depends on it: a caller that meets the wrong listener stays with CURVE.
 *
 * There is one sorter in a process.
 */
#pragma once
#include <stdbool.h>

/* Gives the descriptor for ZMQ_USE_FD, which ZeroMQ will close; or a negative errno. */
int sorter_open(void);
void sorter_close(void); /* after ZeroMQ's thread has ended */

/* Makes the port hold each connection back until its first bytes are there, or for a second. */
void sorter_prepare_port(int listening_fd);

/* ---- For ZeroMQ's thread ---- */

/* Returns whether the connection that has just been accepted went into the pipe. */
bool sorter_divert(int fd);

/* As accept() on the pipe. */
int sorter_accept(int listening_fd);
