---
- name: Reach every host, and change nothing
  hosts: "{{ 'replicas:clients' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  ignore_unreachable: true
  tasks:
    - name: Find the system and the directory
      ansible.builtin.shell:
        cmd: uname -sm && pwd
        chdir: "{{ flashorder_dir | default('~') }}"
      register: flashorder_result
      changed_when: false
      ignore_errors: true

- name: Record the results
  ansible.builtin.import_playbook: record.yml
