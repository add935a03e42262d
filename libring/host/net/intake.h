/*
 * intake.h: bounds the memory that ZeroMQ fills with what callers send to a daemon's port.
 *
 * ZeroMQ limits a frame, and the whole messages of one connection. It does not limit the frames of
 * a message or the sum over connections, shows nothing of a message before its end, and cannot drop
 * one peer of a ROUTER. So its thread reports here what it accepts, reads and closes (see
 * interpose.c), and the listener what it has taken out. The difference is what ZeroMQ holds.
 *
 * There is one such account in a process. Any thread may call.
 */
#pragma once
#include "base/span.h"

/* A connection. Unlike its descriptor, this never comes to mean another. */
struct connection {
    int fd;
    uint64_t serial;
};

/*
 * Sends too many frames to a ZeroMQ socket of its own, and sees that the sender is cut off. Returns
 * NULL, or what went wrong: then these bounds would not hold, and the daemon must not start. Call
 * it before any other. Blocks briefly.
 */
const char *intake_prove(void);

/* ---- For the listener. What has closed, or was never reported, is passed over. ---- */

void intake_watch_port(uint16_t port);
struct connection intake_find(int fd);

/* Until it has proved a key, a connection may send no more than a handshake. After
 * intake_prove(), a false result means that it has closed or is not watched, and must not be used.
 */
bool intake_trust(struct connection connection, bool is_server);

/* Notes that a message has left ZeroMQ. */
void intake_took(struct connection connection, size_t frames, size_t bytes);

void intake_hang_up(struct connection connection);

/* Why a connection was last cut off, if one was since the last call; else NULL. */
const char *intake_take_complaint(void);

/* ---- For the dialer ---- */

/* Have the frames that came on this dialled connection been counted? Never so in a library. */
bool intake_follows(int fd);

/* ---- For ZeroMQ's thread. A false result means that the connection must be given up. ---- */

bool intake_watches(int listening_fd);
bool intake_accepted(int fd);
void intake_dialled(int fd); /* as with a server's, only the frames of a message are bounded */
bool intake_received(int fd, struct span bytes);
void intake_closing(int fd);
