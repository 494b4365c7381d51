/* The algorithm of baseline.c, with its random numbers, as plain CUDA kernels.
 * One kernel simulates the paths. One for each step back forms the targets and sums them by cell, first in
 * shared memory and then in global memory. Each block works out the later step's Y and Z for all the cells.
 * Build: nvcc -O3 -use_fast_math -arch=native paper.cu
 * Usage: ./a.out PATHS RUNS < dw.txt   (20 increments of W); prints mean, std and seconds. */
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <vector>

constexpr int N = 20, CELLS = 140, PICARD = 3, THREADS = 256, PATHS_OF_A_BLOCK = 2048, REPEATS = 21;
constexpr float T = 0.25f, X0 = 100, K = 115, MU = 0.05f, SIGMA = 0.2f, LEND = 0.01f, BORROW = 0.06f, LO = 60,
                HI = 200, C0 = 0.5826f, H = T / N, THETA = (MU - LEND) / SIGMA;

struct Sums {
  float count, target, target_db;
};

__device__ float normal(uint64_t counter, bool second) {
  uint64_t s = (counter + 1) * 0x9E3779B97F4A7C15ULL;
  s = (s ^ (s >> 30)) * 0xBF58476D1CE4E5B9ULL;
  s = (s ^ (s >> 27)) * 0x94D049BB133111EBULL;
  s ^= s >> 31;
  float u = ((int32_t)(s >> 40) + 0.5f) / (1 << 24), angle = (int32_t)(s & 0xFFFFFF) * (6.2831853f / (1 << 24));
  return sqrtf(-2 * logf(u)) * cosf(second ? angle - 1.5707963f : angle);
}

__device__ bool inside(float x) {
  float shift = C0 * SIGMA * sqrtf(H) * x;
  return x - LO > shift && HI - x > shift;
}

__host__ __device__ void solve_cell(Sums sums, float *y, float *z) {
  float count = fmaxf(sums.count, 1), v = 0;
  *z = sums.target_db / (H * count);
  for (int k = 0; k < PICARD; k++)
    v = sums.target / count + H * (-THETA * *z - LEND * v + fmaxf(*z / SIGMA - v, 0) * (BORROW - LEND));
  *y = v;
}

/* x and db are indexed by run, step and path; the sums by run, step and cell. blockIdx.y is the run. */
__global__ void forward(long m, float *x, float *db) {
  x += blockIdx.y * (N + 1) * m, db += blockIdx.y * N * m;
  for (long i = blockIdx.x * blockDim.x + threadIdx.x; i < m; i += gridDim.x * blockDim.x) {
    float now = x[i] = X0;
    for (int n = 0; n < N; n++) {
      float b = db[n * m + i] = sqrtf(H) * normal(((uint64_t)blockIdx.y << 36) + n % (N / 2) * m + i, n >= N / 2);
      now = x[(n + 1) * m + i] = inside(now) ? now * (1 + MU * H + SIGMA * b) : now;
    }
  }
}

__global__ void backward(long m, int n, float dw, const float *x, const float *db, Sums *sums) {
  __shared__ Sums own[CELLS];
  __shared__ float later_y[CELLS], later_z[CELLS];
  x += (blockIdx.y * (N + 1) + n) * m, db += (blockIdx.y * N + n) * m, sums += (blockIdx.y * N + n) * CELLS;
  for (int c = threadIdx.x; c < CELLS; c += blockDim.x) {
    own[c] = Sums{0, 0, 0};
    if (n + 1 < N) solve_cell(sums[CELLS + c], later_y + c, later_z + c);
  }
  __syncthreads();
  for (long i = blockIdx.x * blockDim.x + threadIdx.x; i < m; i += gridDim.x * blockDim.x) {
    float now = x[i], next = x[m + i], y = K - next, z = 0;
    if (!inside(now)) continue;
    if (n + 1 < N && inside(next)) y = later_y[(int)(next - LO)], z = later_z[(int)(next - LO)];
    float target = y + (0.1f * z + 0.5f * y + logf(next)) * dw;
    Sums *cell = own + (int)(now - LO);
    atomicAdd(&cell->count, 1.0f), atomicAdd(&cell->target, target), atomicAdd(&cell->target_db, target * db[i]);
  }
  __syncthreads();
  for (int c = threadIdx.x; c < CELLS; c += blockDim.x)
    if (own[c].count > 0) {
      atomicAdd(&sums[c].count, own[c].count), atomicAdd(&sums[c].target, own[c].target);
      atomicAdd(&sums[c].target_db, own[c].target_db);
    }
}

static void check(cudaError_t error) {
  if (error != cudaSuccess) fprintf(stderr, "%s\n", cudaGetErrorString(error)), exit(1);
}

int main(int argc, char **argv) {
  if (argc != 3) return fprintf(stderr, "usage: %s PATHS RUNS < dw.txt\n", argv[0]), 2;
  long m = atol(argv[1]), runs = atol(argv[2]);
  float dw[N], *x, *db;
  for (int n = 0; n < N; n++)
    if (scanf("%f", dw + n) != 1) return fprintf(stderr, "need %d increments\n", N), 2;
  Sums *sums;
  size_t row = N * CELLS * sizeof(Sums);
  check(cudaMalloc(&x, runs * (N + 1) * m * sizeof(float)));
  check(cudaMalloc(&db, runs * N * m * sizeof(float)));
  check(cudaMalloc(&sums, runs * row));
  dim3 grid((m + PATHS_OF_A_BLOCK - 1) / PATHS_OF_A_BLOCK, runs);
  std::vector<Sums> first(runs);
  std::vector<double> seconds;
  for (int repeat = 0; repeat < REPEATS; repeat++) {
    auto start = std::chrono::steady_clock::now();
    check(cudaMemset(sums, 0, runs * row));
    forward<<<grid, THREADS>>>(m, x, db);
    for (int n = N - 1; n >= 0; n--) backward<<<grid, THREADS>>>(m, n, dw[n], x, db, sums);
    check(cudaGetLastError());
    check(cudaMemcpy2D(first.data(), sizeof(Sums), sums + (int)(X0 - LO), row, sizeof(Sums), runs,
                       cudaMemcpyDeviceToHost));
    seconds.push_back(std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  double total = 0, squares = 0;
  for (Sums cell : first) {
    float y0, z0;
    solve_cell(cell, &y0, &z0);
    total += y0, squares += (double)y0 * y0;
  }
  std::sort(seconds.begin(), seconds.end());
  printf("%.5f %.5f %.6f\n", total / runs, sqrt((squares - total * total / runs) / (runs - 1)),
         seconds[REPEATS / 2]);
}
