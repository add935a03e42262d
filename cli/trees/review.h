/* review.h: shows a transaction's changes, and asks whether to commit them. */
#pragma once
#include <signal.h>

/* `control` is the descriptor through which it began, on the mount at `top`. Returns EXIT_SUCCESS
 * for a yes, or if nothing has changed; else it says why not. A handler that sets `signalled` ends
 * the wait for an answer. */
int review_changes(int control, const char *top, const volatile sig_atomic_t *signalled);
