/*
 * recovery.h: coming back after a fence or a power cut.
 *
 * Servers refuse a change from a client that may have lost a lock and not know it. The map then
 * tells the client so. It pauses its changes, states each lock in question again, and goes on as if
 * nothing had happened. Only a lock that another has taken is a *loss*: all that was buffered or
 * under way at that moment is dropped.
 */
#pragma once
#include "client/session/handles.h"

void recovery_watch_map(struct handles *handles);

/* Goes on under the next life, unless this one is over already. */
void recovery_end_life(struct handles *handles, uint64_t life);

/* Pauses changes until no lock is in doubt, if any is. Does not wait. */
void recovery_review(struct handles *handles);
int recovery_await(struct handles *handles); /* the end of that pause */

void recovery_note_loss(struct handles *handles);
