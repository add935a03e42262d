/*
 * faults.h: what goes wrong in a run. Each seed turns on a few kinds, and they overlap freely, but
 * the last copy of what is synced is never destroyed. They tell the run what else the promises
 * allow.
 */
#pragma once
#include "sim/run/run.h"

/* The kinds by bit, ended by NULL. */
const char *faults_kind_name(size_t index);
const char *faults_kind_summary(size_t index);

struct faults *faults_create(struct run *run);
void faults_destroy(struct faults *faults); /* after the cluster */

/* May begin a fault or two, now or when some step of a protocol comes. Each ends by itself after a
 * while. */
void faults_strike(struct faults *faults);

/* Shows a message that is being sent to the faults that wait for one. */
void faults_see_message(struct faults *faults, struct machine *from, struct machine *to,
                        GBytes *head);

/* May cut the power. Then ends every fault, and starts the servers; but it may keep some off. */
void faults_finish(struct faults *faults);
bool faults_keep_some_off(const struct faults *faults);
void faults_start_the_rest(struct faults *faults);

/* For when the cluster says that all is well: may empty a server, and start it again at once. Says
 * whether it did. */
bool faults_renew_a_server(struct faults *faults);

/* Waits until nothing is left of them: no late message, and no removal under way. */
void faults_drain(struct faults *faults);
