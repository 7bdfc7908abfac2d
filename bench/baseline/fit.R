# The benchmark's baseline: the paper's method on TMB, in our code, not the authors'.
# Fits the Markovian alpha_t beta_t model to batch counts per occasion.
#
#   Rscript fit.R CASE.json BUILD_DIR
#
# CASE.json has "occasions", "y" in the paper's order, and "start" with scalar N, p, phi,
# alpha and beta. The last line printed is the result, as JSON.

suppressPackageStartupMessages({
  library(Matrix)
  library(TMB)
})

SIGMA <- 2.5
TEMPLATE <- "saddlepoint"

# The position in y of the recaptures of batch k (row) on each occasion (column).
recapture_rows <- function(occasions) {
  total <- sum(occasions)
  first <- cumsum(occasions) - occasions + 1
  possible <- outer(seq_len(total), first, ">")
  t(ifelse(possible, total + cumsum(possible), NA))
}

read_case <- function(path) {
  case <- jsonlite::read_json(path, simplifyVector = TRUE)
  counts <- function(x) is.numeric(x) && !anyNA(x) && all(x >= 0 & x == round(x))
  if (!counts(case$occasions) || length(case$occasions) < 3 || any(case$occasions < 1)) {
    stop('"occasions" must list three or more positive whole numbers', call. = FALSE)
  }
  rows <- max(recapture_rows(case$occasions), na.rm = TRUE)
  if (!counts(case$y) || length(case$y) != rows) {
    stop('"y" must list ', rows, " counts for this design", call. = FALSE)
  }
  case$marked <- sum(case$y[seq_len(sum(case$occasions))])
  for (name in c("N", "p", "phi", "alpha", "beta")) {
    limits <- if (name == "N") c(case$marked, Inf) else c(0, 1)
    value <- case$start[[name]]
    if (!is.numeric(value) || !isTRUE(value > limits[1] & value < limits[2])) {
      stop('"start" needs ', name, " between ", limits[1], " and ", limits[2], call. = FALSE)
    }
  }
  case
}

load_template <- function(source, build_dir) {
  dir.create(build_dir, recursive = TRUE, showWarnings = FALSE)
  # TMB compiles beside the source, so it is given a copy.
  home <- setwd(build_dir)
  on.exit(setwd(home))
  # TMBad compiles more slowly than the default, CppAD, but fits faster and in less memory.
  options <- list(flags = "-O2 -g0", framework = "TMBad", openmp = FALSE)
  stamp <- paste(tools::md5sum(source), packageVersion("TMB"), getRversion(), toString(options))
  stamp_file <- paste0(TEMPLATE, ".stamp")
  built <- c(stamp_file, dynlib(TEMPLATE))
  if (!all(file.exists(built)) || !identical(readLines(stamp_file), stamp)) {
    unlink(c(built, paste0(TEMPLATE, ".o")))
    writeLines(readLines(source), basename(source))
    do.call(compile, c(list(basename(source)), options))
    writeLines(stamp, stamp_file)
  }
  dyn.load(file.path(getwd(), dynlib(TEMPLATE)))
}

# The free probabilities by name. In the last interval only two products are identifiable:
# stay = phi (1 - alpha) and back = phi beta.
start_probabilities <- function(occasions, start) {
  K <- length(occasions)
  named <- function(name, at, value) setNames(rep_len(value, length(at)), sprintf("%s%d", name, at))
  c(
    named("gamma", seq_len(K - 1), 1 / (K:2)),
    named("p", seq_len(sum(occasions)), start$p),
    named("phi", seq_len(K - 2), start$phi),
    named("alpha", seq_len(K - 2), start$alpha),
    named("beta", seq_len(K - 2)[-1], start$beta),
    stay = start$phi * (1 - start$alpha),
    back = start$phi * start$beta
  )
}

# The moves into period k, each with the probabilities (yes) and complements (no) whose
# product is its chance. Away and dead look alike in the last period, and are one state.
moves_into <- function(k, K) {
  move <- function(from, to, yes = NULL, no = NULL) list(from = from, to = to, yes = yes, no = no)
  gamma <- paste0("gamma", k)
  phi <- paste0("phi", k - 1)
  alpha <- paste0("alpha", k - 1)
  beta <- paste0("beta", k - 1)
  if (k == K) {
    return(list(
      move("waiting", "present"),
      move("present", "present", "stay"),
      move("present", "dead", no = "stay"),
      move("away", "present", "back"),
      move("away", "dead", no = "back"),
      move("dead", "dead")
    ))
  }
  list(
    move("waiting", "waiting", no = gamma),
    move("waiting", "present", gamma),
    move("present", "present", phi, alpha),
    move("present", "away", c(phi, alpha)),
    move("present", "dead", no = phi),
    move("away", "present", c(phi, beta)),
    move("away", "away", phi, beta),
    move("away", "dead", no = phi),
    move("dead", "dead")
  )
}

# One row per valid latent history and one column per free probability: 1 where the
# probability is a factor of the history's chance, -1 where its complement is, else 0.
enumerate_histories <- function(occasions, parameters) {
  K <- length(occasions)
  period <- rep(seq_len(K), occasions)
  histories <- matrix(0L, 1, length(parameters), dimnames = list(NULL, parameters))
  state <- "waiting"
  for (k in seq_len(K)) {
    moves <- Filter(function(move) move$from %in% state, moves_into(k, K))
    blocks <- lapply(moves, function(move) {
      block <- histories[state == move$from, , drop = FALSE]
      block[, move$yes] <- 1L
      block[, move$no] <- -1L
      if (move$to == "present") {
        for (p in paste0("p", which(period == k))) {
          block <- rbind(block, block)
          block[, p] <- rep(c(-1L, 1L), each = nrow(block) / 2)
        }
      }
      block
    })
    histories <- do.call(rbind, blocks)
    state <- rep(vapply(moves, `[[`, "", "to"), vapply(blocks, nrow, 0L))
  }
  histories
}

# The transposed link matrix, for a logical matrix of captures by occasion.
link_matrix <- function(caught, occasions, counts) {
  first <- max.col(caught, ties.method = "first")
  batch <- rep(seq_along(occasions), occasions)[first]
  capture <- which(caught, arr.ind = TRUE)
  who <- capture[, 1]
  when <- capture[, 2]
  row <- ifelse(when == first[who], when, recapture_rows(occasions)[cbind(batch[who], when)])
  sparseMatrix(who, row, x = 1, dims = c(nrow(caught), counts))
}

template_data <- function(case, parameters) {
  histories <- enumerate_histories(case$occasions, parameters)
  caught <- histories[, paste0("p", seq_len(sum(case$occasions)))] == 1L
  pattern <- drop(caught %*% 2^(seq_len(ncol(caught)) - 1))
  distinct <- !duplicated(pattern)
  link <- link_matrix(caught[distinct, ], case$occasions, length(case$y))

  # A zero count sends its s to -Inf. The limit drops the count and every history that
  # feeds it, and leaves the other probabilities as they are.
  zero <- case$y == 0
  possible <- rowSums(link[, zero, drop = FALSE]) == 0
  column <- match(pattern, pattern[distinct][possible])
  histories <- histories[!is.na(column), ]

  used <- which(histories != 0L, arr.ind = TRUE)
  n <- length(parameters)
  factors <- sparseMatrix(
    used[, 1], used[, 2] + n * (histories[used] < 0L),
    x = 1, dims = c(nrow(histories), 2 * n)
  )
  list(
    y = case$y[!zero], link = link[possible, !zero], column = column[!is.na(column)] - 1L,
    factors = factors, marked = case$marked, sigma = SIGMA
  )
}

# TMB gives f + log det(K'') / 2 - d log(2 pi) / 2 at the saddlepoint, and the objective
# is -f + log det(K'') / 2 + d log(2 pi) / 2. As f is stationary in s there, the gradient
# needs only its partial derivative in theta.
saddlepoint_objective <- function(data, start) {
  d <- length(data$y)
  laplace <- MakeADFun(
    data, c(start, list(s = numeric(d))),
    random = "s", DLL = TEMPLATE, silent = TRUE,
    # The default starts from the best Laplace value, which is not what is being minimised.
    random.start = expression(last.saddlepoint)
  )
  tmb <- laplace$env
  tmb$last.saddlepoint <- numeric(d)
  list(
    par = laplace$par,
    fn = function(theta) {
      value <- as.numeric(laplace$fn(theta))
      # nlminb shortens the step after a failed inner solve.
      if (!is.finite(value)) return(Inf)
      tmb$last.saddlepoint <- tmb$last.par[tmb$random]
      value - 2 * tmb$f(tmb$last.par) + d * log(2 * pi)
    },
    gr = function(theta) {
      gradient <- drop(laplace$gr(theta))
      gradient - 2 * tmb$f(tmb$last.par, order = 1)[-tmb$random]
    }
  )
}

fit_model <- function(data, start) {
  objective <- saddlepoint_objective(data, start)
  fit <- nlminb(
    objective$par, objective$fn, objective$gr,
    control = list(iter.max = 1000, eval.max = 2000)
  )
  # sdreport would use the Hessian of the Laplace value.
  hessian <- optimHess(fit$par, objective$fn, objective$gr)
  fit$se <- tryCatch(sqrt(diag(chol2inv(chol(hessian)))), error = function(e) NA)
  fit
}

peak_mb <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  line <- grep("^VmHWM:", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) / 1024
}

main <- function(args) {
  if (length(args) != 2) stop("usage: Rscript fit.R CASE.json BUILD_DIR", call. = FALSE)
  script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)[1])
  # Rscript writes a space in the script's path as ~+~.
  here <- normalizePath(dirname(gsub("~+~", " ", script, fixed = TRUE)))
  case <- read_case(args[1])
  probabilities <- start_probabilities(case$occasions, case$start)
  start <- list(log_unmarked = log(case$start$N - case$marked), logits = qlogis(probabilities))

  elapsed <- function(step) round(system.time(step)[["elapsed"]], 3)
  compile_seconds <- elapsed(load_template(file.path(here, paste0(TEMPLATE, ".cpp")), args[2]))
  enumerate_seconds <- elapsed(data <- template_data(case, names(probabilities)))
  seconds <- elapsed(fit <- fit_model(data, start))

  result <- list(
    objective = fit$objective,
    N = case$marked + exp(fit$par[[1]]),
    converged = fit$convergence == 0 && all(is.finite(c(fit$objective, fit$se))),
    histories = nrow(data$factors),
    compile_seconds = compile_seconds,
    enumerate_seconds = enumerate_seconds,
    seconds = seconds,
    peak_mb = round(peak_mb(), 1),
    tmb_version = as.character(packageVersion("TMB"))
  )
  writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA, na = "null"))
}

if (sys.nframe() == 0) main(commandArgs(trailingOnly = TRUE))
