/*
 * life.h: coming back after a fence or a power cut.
 *
 * Servers refuse a change from a client that may have lost a lock and not know it. The map then
 * tells the client so. It pauses its changes, states each lock in question again, and goes on as if
 * nothing had happened. Only a lock that another has taken is a *loss*: all that was buffered or
 * under way at that moment is dropped.
 */
#pragma once
#include "client/session/handles.h"

void life_start(struct handles *handles);

/* Goes on under the next life, unless this one is over already. */
void life_end(struct handles *handles, uint64_t life);

/* Pauses changes until no lock is in doubt, if any is. Does not wait. */
void life_review(struct handles *handles);
int life_await(struct handles *handles); /* the end of that pause */

void life_note_loss(struct handles *handles);
