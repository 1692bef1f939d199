---
- name: Make the user
  ansible.builtin.user:
    name: flashorder
    system: true
    home: "{{ flashorder_home }}"
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the directories
  ansible.builtin.file:
    path: "{{ item.path }}"
    state: directory
    owner: "{{ item.owner }}"
    mode: "{{ item.mode }}"
  loop:
    - { path: "{{ flashorder_home }}", owner: root, mode: "0755" }
    - { path: "{{ flashorder_home }}/node", owner: flashorder, mode: "0700" }

- name: Copy the binary
  ansible.builtin.copy:
    src: "{{ flashorder_binary }}"
    dest: /usr/local/bin/flashorder
    mode: "0755"

- name: Make the key
  ansible.builtin.command:
    argv: [runuser, -u, flashorder, --, /usr/local/bin/flashorder, keygen, --out, "{{ flashorder_home }}/node/key"]
    creates: "{{ flashorder_home }}/node/key"
